!> Entry points for dense matrices. See core.pyf.in.
module bind_dense
  use tiling, only: wp, ip, byte
  use dense, only: dense_matrix, update_and_multiply
  use active_set, only: active_factor, downdate
  use reduced_step, only: find_multipliers
  use projection, only: project
  implicit none (type, external)
  private
  public :: dense_products, active_multipliers, downdate_active, project_in_metric

contains

  subroutine dense_products(n, triangle, deferred, u, v, hu, hv) bind(c)
    integer(ip), intent(in) :: n
    real(wp), target, intent(inout) :: triangle(n, n), deferred(n, 4)
    real(wp), intent(in) :: u(n), v(n)
    real(wp), intent(out) :: hu(n), hv(n)
    type(dense_matrix) :: matrix

    matrix = dense_matrix(triangle, deferred(:, 1:2), deferred(:, 3:4))
    call update_and_multiply(matrix, u, v, hu, hv)
  end subroutine dense_products

  subroutine active_multipliers(n, triangle, deferred, hg, sides, r, members, count, multipliers, &
                              new_count) bind(c)
    integer(ip), intent(in) :: n, count
    real(wp), target, intent(in) :: triangle(n, n), deferred(n, 4)
    real(wp), intent(in) :: hg(n)
    integer(byte), intent(in) :: sides(n)
    real(wp), target, intent(inout) :: r(n, n)
    integer(ip), target, intent(inout) :: members(n)
    real(wp), intent(out) :: multipliers(n)
    integer(ip), intent(out) :: new_count
    type(active_factor) :: factor

    factor = active_factor(count, members, r)
    call find_multipliers(dense_matrix(triangle, deferred(:, 1:2), deferred(:, 3:4)), hg, sides, &
                          factor, multipliers)
    new_count = factor%count
  end subroutine active_multipliers

  subroutine downdate_active(n, v, r, members, count, new_count) bind(c)
    integer(ip), intent(in) :: n, count
    real(wp), intent(in) :: v(n)
    real(wp), target, intent(inout) :: r(n, n)
    integer(ip), target, intent(inout) :: members(n)
    integer(ip), intent(out) :: new_count
    type(active_factor) :: factor

    factor = active_factor(count, members, r)
    call downdate(factor, v)
    new_count = factor%count
  end subroutine downdate_active

  subroutine project_in_metric(capacity, p, metric, over, under, r, members, count, forces, &
                               new_count) bind(c)
    integer(ip), intent(in) :: capacity, p, count
    real(wp), intent(in) :: metric(capacity, capacity), over(p), under(p)
    real(wp), target, intent(inout) :: r(capacity, capacity)
    integer(ip), target, intent(inout) :: members(capacity)
    real(wp), intent(inout) :: forces(capacity)
    integer(ip), intent(out) :: new_count
    type(active_factor) :: factor

    factor = active_factor(count, members, r)
    call project(metric, over, under, factor, forces(:p))
    new_count = factor%count
  end subroutine project_in_metric

end module bind_dense
