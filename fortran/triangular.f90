!> Upper triangular factors R of matrices R'R: updates and solves.
module triangular
  use tiling, only: wp, ip
  use kernels, only: inner_product
  implicit none (type, external)
  private
  public :: absorb_rows, solve_transposed, solve_normal

contains

  !> R'R += B'B by Householder reflections, where B is the first `filled` rows of `rows` and is
  !> zero before column `first`. The rows are destroyed.
  pure subroutine absorb_rows(r, rows, filled, first)
    real(wp), contiguous, intent(inout) :: r(:, :), rows(:, :)
    integer(ip), intent(in) :: filled, first
    real(wp) :: v(filled), below, pivot, weight, along
    integer(ip) :: j, k

    do j = first, size(r, 2, ip)
      below = norm2(rows(:filled, j))
      if (below <= 0) cycle
      pivot = -sign(hypot(r(j, j), below), r(j, j))
      weight = (pivot - r(j, j)) / pivot
      v = rows(:filled, j) / (r(j, j) - pivot)
      r(j, j) = pivot
      do k = j + 1, size(r, 2, ip)
        along = weight * (r(j, k) + inner_product(v, rows(:filled, k)))
        r(j, k) = r(j, k) - along
        rows(:filled, k) = rows(:filled, k) - along * v
      end do
    end do
  end subroutine absorb_rows

  !> Solve R'x = b in place, with the leading block of R that fits b.
  pure subroutine solve_transposed(r, vector)
    real(wp), contiguous, intent(in) :: r(:, :)
    real(wp), contiguous, intent(inout) :: vector(:)
    integer(ip) :: j

    do j = 1, size(vector, kind=ip)
      vector(j) = (vector(j) - inner_product(r(:j - 1, j), vector(:j - 1))) / r(j, j)
    end do
  end subroutine solve_transposed

  !> Solve R'R x = b in place.
  pure subroutine solve_normal(r, vector)
    real(wp), contiguous, intent(in) :: r(:, :)
    real(wp), contiguous, intent(inout) :: vector(:)
    real(wp) :: entry
    integer(ip) :: j

    call solve_transposed(r, vector)
    do j = size(vector, kind=ip), 1, -1
      entry = vector(j) / r(j, j)
      vector(j) = entry
      vector(:j - 1) = vector(:j - 1) - entry * r(:j - 1, j)
    end do
  end subroutine solve_normal

end module triangular
