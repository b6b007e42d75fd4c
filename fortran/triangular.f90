!> Upper triangular factors R of matrices R'R: updates and solves.
module triangular
  use tiling, only: wp, ip
  use kernels, only: inner_product, column_products, add_columns
  implicit none (type, external)
  private
  public :: absorb_rows, solve_transposed, solve_upper, solve_normal

  integer(ip), parameter :: block = 4, in_block(block) = [0, 1, 2, 3]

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
  !> A block of columns meets all that is solved above it in one sweep, and then its own corner.
  pure subroutine solve_transposed(r, vector)
    real(wp), contiguous, intent(in) :: r(:, :)
    real(wp), contiguous, intent(inout) :: vector(:)
    real(wp) :: above(block)
    integer(ip) :: first, last, j

    do first = 1, size(vector, kind=ip), block
      last = min(first + block - 1, size(vector, kind=ip))
      above = column_products(r, min(first + in_block, last), vector(:first - 1))
      do j = first, last
        vector(j) = (vector(j) - above(j - first + 1) &
                     - dot_product(r(first:j - 1, j), vector(first:j - 1))) / r(j, j)
      end do
    end do
  end subroutine solve_transposed

  !> Solve R x = b in the same way.
  pure subroutine solve_upper(r, vector)
    real(wp), contiguous, intent(in) :: r(:, :)
    real(wp), contiguous, intent(inout) :: vector(:)
    integer(ip) :: first, last, j

    do last = size(vector, kind=ip), 1, -block
      first = max(last - block + 1, 1_ip)
      do j = last, first, -1
        vector(j) = (vector(j) - dot_product(r(j, j + 1:last), vector(j + 1:last))) / r(j, j)
      end do
      if (first > 1) call add_columns(r, first + in_block, -vector(first:last), vector(:first - 1))
    end do
  end subroutine solve_upper

  !> Solve R'R x = b in place.
  pure subroutine solve_normal(r, vector)
    real(wp), contiguous, intent(in) :: r(:, :)
    real(wp), contiguous, intent(inout) :: vector(:)

    call solve_transposed(r, vector)
    call solve_upper(r, vector)
  end subroutine solve_normal

end module triangular
