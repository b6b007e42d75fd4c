!> The entry points of the quadratic program. See core.pyf.in.
module bind_qp
  use tiling, only: wp, ip, byte
  use kernels, only: column_products
  use active_set, only: active_factor
  use qp_factor, only: program_rows, dual_factor
  use qp, only: step_limits, solve, combine
  implicit none (type, external)
  private
  public :: solve_program, combine_columns, multiply_columns

contains

  !> The columns of `table` are the offsets, the limits of the weights, the sizes and the weights.
  subroutine solve_program(n, m, capacity, order, a, table, is_plane, h, t, lower, upper, &
                           accuracy, most_iterations, r, members, is_free, count, shift, d, &
                           status, iterations, new_count, new_shift) bind(c)
    integer(ip), intent(in) :: n, m, capacity, order, most_iterations, count
    real(wp), target, intent(in) :: a(n, capacity), h(n), lower(n), upper(n)
    real(wp), target, intent(inout) :: table(capacity, 5), r(order, order)
    integer(byte), target, intent(in) :: is_plane(capacity)
    real(wp), intent(in) :: t, accuracy, shift
    integer(ip), target, intent(inout) :: members(order)
    integer(byte), target, intent(inout) :: is_free(n)
    real(wp), intent(out) :: d(n), new_shift
    integer(ip), intent(out) :: status, iterations, new_count
    type(program_rows) :: rows
    type(dual_factor) :: factor
    integer :: outcome

    rows = program_rows(a(:, :m), table(:m, 1), table(:m, 2), table(:m, 3), h, table(:m, 4), &
                        is_plane(:m))
    factor = dual_factor(active_factor(count, members, r), is_free, shift)
    call solve(rows, step_limits(lower, upper, t), accuracy, most_iterations, table(:m, 5), &
               factor, d, outcome, iterations)
    status = outcome
    new_count = factor%set%count
    new_shift = factor%shift
  end subroutine solve_program

  subroutine combine_columns(n, m, a, weights, total) bind(c)
    integer(ip), intent(in) :: n, m
    real(wp), intent(in) :: a(n, m), weights(m)
    real(wp), intent(out) :: total(n)

    call combine(a, weights, total)
  end subroutine combine_columns

  subroutine multiply_columns(n, m, a, vector, products) bind(c)
    integer(ip), intent(in) :: n, m
    real(wp), intent(in) :: a(n, m), vector(n)
    real(wp), intent(out) :: products(m)
    integer(ip) :: j

    products = column_products(a, [(j, j=1, m)], vector)
  end subroutine multiply_columns

end module bind_qp
